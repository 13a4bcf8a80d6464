"""Many small animals at several sites, and the processes that work on them."""

from contextlib import suppress

import psutil

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w


def write_sites(root, template, n_sites, n_each):
    """Every site has the same labels, and every animal a shape of its own."""
    for number in range(n_sites * n_each):
        site = root / f"site-{'abcdefgh'[number // n_each]}"
        raw_writer.write_dataset_description(site, site.name)
        placement = Placement("sphinx" if number % 2 else "upright", (number % 7 * 3, 2, -3))
        t1w = simulate_t1w(Animal(template, seed=number), placement, 1.0)
        raw_writer.write_t1w(site, f"{number % n_each + 1:02}", t1w.volume)
    return root


def workers_of(pid):
    """The processes below this one that do the heavy work."""
    found = []
    for child in psutil.Process(pid).children(recursive=True):
        with suppress(psutil.Error):
            found += [child] * ("_serve" in " ".join(child.cmdline()))
    return found


def listening_hosts(processes):
    connections = (c for process in processes for c in process.net_connections("inet"))
    return {connection.laddr.ip for connection in connections if connection.status == "LISTEN"}
