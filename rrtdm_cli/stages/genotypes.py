"""Read the genotypes, check them, and store them at two bits a call."""

from rrtdm_cli.model.schema.config import Config

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return [None] if config.genotypes else []
