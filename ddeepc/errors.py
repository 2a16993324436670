"""The one exception that users see."""


class DeePCError(Exception):
    """Something that the caller can put right. The message names the cause and the remedy."""


def missing_extra(package: str, extra: str) -> DeePCError:
    """Return the error for an optional part that is not installed."""
    return DeePCError(
        f"This needs the package {package}, which is not installed. "
        f'Install it with: pip install ".[{extra}]" in a clone of ddeepc '
        f'(or pip install "<wheel file>[{extra}]").'
    )
