# docker-compose up                     the mock and the scikit-learn models
# docker-compose --profile funnel up    also an alert filter and a broker
# docker-compose --profile fink up      also Fink's SuperNNova classifier, in a larger image with PyTorch

x-classifier: &classifier
  build: .
  environment:
    TAUPROBE_TOKEN: ${TAUPROBE_TOKEN:-}
  read_only: true
  tmpfs: /tmp
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  mock:
    <<: *classifier
    ports: ["127.0.0.1:8101:8101"]

  sklearn:
    <<: *classifier
    command: [/models, /opt/demo/final]
    volumes: ["./models:/models:ro"]
    ports: ["127.0.0.1:8102:8101"]

  alert-filter:
    <<: *classifier
    profiles: [funnel]
    command: [/opt/demo/alerts]
    ports: ["127.0.0.1:8103:8101"]

  broker:
    <<: *classifier
    profiles: [funnel]
    command: [/opt/demo/broker]
    ports: ["127.0.0.1:8104:8101"]

  fink:
    <<: *classifier
    profiles: [fink]
    build:
      context: .
      args:
        SUPERNNOVA: "yes"
    command: [/opt/demo/fink]
    ports: ["127.0.0.1:8105:8101"]
