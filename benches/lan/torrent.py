"""One host of a libtorrent swarm: `seed`, or `fetch SEED PEER...`.

It says "ready", and begins at the next line of input. The seed super-seeds, and a
peer leaves shortly after it has the file.
"""

import importlib
import os
import sys
import time
from pathlib import Path
from typing import Any

# The module comes without type information.
lt: Any = importlib.import_module("libtorrent")

PORT = 6881
PIECE_BYTES = 256 << 10
# A peer stays this long, so that it can pass its last pieces on.
LINGER_SECONDS = 0.3
RELEASE = Path("../release")
TORRENT = Path("../release.torrent")


def write_torrent() -> None:
    files = lt.file_storage()
    size = RELEASE.stat().st_size
    files.add_file(RELEASE.name, size)
    torrent = lt.create_torrent(files, PIECE_BYTES, lt.create_torrent.v1_only)
    lt.set_piece_hashes(torrent, str(RELEASE.parent))
    TORRENT.write_bytes(lt.bencode(torrent.generate()))


def main(role: str, addresses: list[str]) -> None:
    session = lt.session(
        {
            "listen_interfaces": f"0.0.0.0:{PORT}",
            "enable_dht": False,
            "enable_lsd": False,
            "enable_upnp": False,
            "enable_natpmp": False,
            "enable_outgoing_utp": False,
            "enable_incoming_utp": False,
            "in_enc_policy": lt.enc_policy.disabled,
            "out_enc_policy": lt.enc_policy.disabled,
            "aio_threads": 1,
            "hashing_threads": 1,
            "tick_interval": 100,
            "connection_speed": 200,
            "min_reconnect_time": 1,
            "alert_mask": lt.alert.category_t.status_notification,
        }
    )
    params = lt.add_torrent_params()
    params.flags &= ~(lt.torrent_flags.paused | lt.torrent_flags.auto_managed)
    params.flags |= lt.torrent_flags.disable_pex
    params.save_path = "dest"
    if role == "seed":
        write_torrent()
        params.save_path = str(RELEASE.parent)
        params.flags |= lt.torrent_flags.seed_mode | lt.torrent_flags.super_seeding
    params.ti = lt.torrent_info(str(TORRENT))
    handle = session.add_torrent(params)

    print("ready", flush=True)
    sys.stdin.readline()
    if role == "fetch":
        # A super-seed offers nothing for the first ten seconds of a connection. If the
        # peers met before that, as by PEX, the wait would count as busy time.
        handle.connect_peer((addresses[0], PORT))
        while handle.status().total_payload_download == 0:
            time.sleep(0.05)
        for address in addresses[1:]:
            handle.connect_peer((address, PORT))
    while role == "seed" or not handle.status().is_seeding:
        session.wait_for_alert(500)
        session.pop_alerts()
    time.sleep(LINGER_SECONDS)
    # An orderly shutdown would keep the host on the network for longer.
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
