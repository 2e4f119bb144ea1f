"""Reading the file of `Channel.save`. Its arrays are exactly the channel's: nothing is guessed."""

import zipfile
from pathlib import Path

from torchsim._support._free_memory import free_bytes
from torchsim._version import __version__
from torchsim.io import _guards as guard
from torchsim.io._guards import Refusal
from torchsim.io._python_files import npz_entries
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._saving import CHANNEL_FORMAT_KEY, CHANNEL_FORMAT_VERSION
from torchsim.problem._record import stored_channel

_COPIES_WHILE_LOADING = 3


def is_saved_channel(file: Path) -> bool:
    if not guard.first_bytes(file).startswith(b"PK"):
        return False
    with zipfile.ZipFile(file) as archive:
        return f"{CHANNEL_FORMAT_KEY}.npy" in archive.namelist()


def read_saved_channel(file: Path) -> Channel:
    with zipfile.ZipFile(file) as archive:
        # Memory is the only limit, so that whatever could be saved can be loaded.
        guard.check_unpacked(archive, free_bytes() // _COPIES_WHILE_LOADING)
        entries = npz_entries(archive)
        version = entries.pop(CHANNEL_FORMAT_KEY).read().item()
        if version not in range(1, CHANNEL_FORMAT_VERSION + 1):
            raise Refusal(
                f"the channel has format {version!r}, and torchsim {__version__} reads up to "
                f"format {CHANNEL_FORMAT_VERSION}; it needs a newer torchsim"
            )
        arrays = {name: entry.read() for name, entry in entries.items()}
    try:
        with guard.as_refusal():
            channel = stored_channel(arrays)
    except KeyError as error:
        raise Refusal(f"the channel is damaged: {error} is missing") from None
    assert channel is not None
    return channel
