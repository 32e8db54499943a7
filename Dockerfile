FROM python:3.11-slim

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore PYTHONUNBUFFERED=1
WORKDIR /src

# The dependencies get a layer of their own, so that a change to the source rebuilds in seconds.
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > requirements.txt \
    && pip install -c constraints.txt -r requirements.txt

# An argument rather than a stage, since builders without BuildKit would build that stage for every image.
ARG SUPERNNOVA=no
ARG PIP_EXTRA_INDEX_URL
COPY classifiers/tauprobe_classifiers/install_supernnova.py /opt/
RUN if [ "$SUPERNNOVA" = yes ]; then python /opt/install_supernnova.py -c constraints.txt; fi

ARG DASK=no
RUN if [ "$DASK" = yes ]; then pip install -c constraints.txt distributed; fi

COPY . .
RUN pip install --no-deps . \
    && python containers/demo_models.py /opt/demo \
    && useradd --uid 10001 --create-home tauprobe \
    && install -d -o tauprobe /work

USER 10001
WORKDIR /home/tauprobe
EXPOSE 8101
HEALTHCHECK --interval=5s --timeout=10s --start-period=120s \
    CMD ["python", "-c", "from http.client import HTTPConnection as C; c = C('127.0.0.1', 8101); c.request('GET', '/v2/health/ready'); assert c.getresponse().status == 200"]
ENTRYPOINT ["tauprobe", "serve", "--host", "0.0.0.0"]
