"""The `pbba` command, waiting for an IOC's answer however long a busy computer holds it up."""

import runpy

from support import PATIENCE_S

from pbba_bluesky.devices.controls import channel_access

channel_access.READ_TIMEOUT = PATIENCE_S
channel_access.ChannelAccess.connect.__defaults__ = (PATIENCE_S,)
runpy.run_module("pbba_bluesky", run_name="__main__")
