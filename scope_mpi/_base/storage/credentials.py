"""Keeping credentials out of messages, logs and models."""

import os
import re

from scope_mpi._base.errors import InputError

# A secret key may have slashes in it. A query has a name and =, which tells it from a glob's ?.
_IN_ADDRESS = re.compile(r"(\w+://)(?:[^/@]*:(?!\d+/)[^@]*@|.*\?[\w-]+=)")
_SECRET_NAME = re.compile(r"(AWS|AZURE|GOOGLE|HADOOP)_.*(KEY|SECRET|TOKEN|PASSWORD|CONNECTION)")
_SHORTEST_SECRET = 8  # letters; a shorter value, such as "test", would hide a message's own words


def check_address(text: str) -> None:
    """Paths end up in messages and logs, so one with a credential is refused, and is not shown."""
    if found := _IN_ADDRESS.search(text):
        raise InputError(
            f"a path that starts with {found[1]} has a password or a query in it. Leave that out, "
            "and give credentials in the service's own settings, such as AWS_ACCESS_KEY_ID"
        )


def without_secrets(error: Exception) -> str:
    """A server's answer, on one line. It may quote the request, or an endpoint's password."""
    text = " ".join(str(error).split())
    for name, value in os.environ.items():
        if _SECRET_NAME.match(name) and len(value) >= _SHORTEST_SECRET:
            text = text.replace(value, f"${name}")
    return re.sub(r"(?<=://)[^/@\s]*:[^/@\s]*@|(?<=[?&]sig=)[^&\s]*", "", text)
