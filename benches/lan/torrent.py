"""One host of a libtorrent swarm: `seed`, or `fetch ADDRESS...`.

It says "ready", and begins at the next line of input. The seed super-seeds, and a
peer leaves as soon as it has the file.
"""

import importlib
import os
import sys
from pathlib import Path
from typing import Any

# The module comes without type information.
lt: Any = importlib.import_module("libtorrent")

PORT = 6881
PIECES = 1024
RELEASE = Path("../release")
TORRENT = Path("../release.torrent")


def write_torrent() -> None:
    files = lt.file_storage()
    size = RELEASE.stat().st_size
    files.add_file(RELEASE.name, size)
    torrent = lt.create_torrent(files, size // PIECES, lt.create_torrent.v1_only)
    lt.set_piece_hashes(torrent, str(RELEASE.parent))
    TORRENT.write_bytes(lt.bencode(torrent.generate()))


def main(role: str, addresses: list[str]) -> None:
    size = RELEASE.stat().st_size
    session = lt.session(
        {
            "listen_interfaces": f"0.0.0.0:{PORT}",
            "enable_dht": False,
            "enable_lsd": False,
            "enable_upnp": False,
            "enable_natpmp": False,
            "enable_outgoing_utp": False,
            "in_enc_policy": lt.enc_policy.disabled,
            "out_enc_policy": lt.enc_policy.disabled,
            "aio_threads": 1,
            "hashing_threads": 1,
            "connection_speed": 200,
            "tick_interval": 100,
            "unchoke_slots_limit": -1,
            # Short queues suit slow links, and would starve a fast one.
            "max_out_request_queue": 2 if size < 256 << 20 else 500,
            "alert_mask": lt.alert.category_t.status_notification,
        }
    )
    params = lt.add_torrent_params()
    params.flags &= ~(lt.torrent_flags.paused | lt.torrent_flags.auto_managed)
    params.save_path = "dest"
    if role == "seed":
        write_torrent()
        params.save_path = str(RELEASE.parent)
        params.flags |= lt.torrent_flags.seed_mode | lt.torrent_flags.super_seeding
    params.ti = lt.torrent_info(str(TORRENT))
    handle = session.add_torrent(params)

    print("ready", flush=True)
    sys.stdin.readline()
    for address in addresses:
        handle.connect_peer((address, PORT))
    while role == "seed" or not handle.status().is_seeding:
        session.wait_for_alert(500)
        session.pop_alerts()
    # An orderly shutdown would keep the host on the network for longer.
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
