def register() -> None:
    raise NotImplementedError
