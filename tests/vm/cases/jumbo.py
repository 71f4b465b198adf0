"""An MTU of 9,000 from the start."""

from appliance import serving
from cases.service import check_service
from guest import Guest
from report import check


def jumbo_frames(guest: Guest) -> None:
    # virtio-net runs programs on frames of several buffers, and igb does not.
    mode, attachment = ("copy", " xdp ") if guest.machine.nic == "virtio" else ("generic", " xdpgeneric ")
    guest.set_mtu(9000)
    with serving(guest) as cache:
        check_service(cache, mode, 9000)
        link = guest.run("ip link show eth0")
        check(f"the kernel shows the program as {attachment.strip()}", attachment in link, link)
        check(
            "the log says why a faster mode was refused",
            any("refused" in line and "MTU" in line.upper() for line in cache.log().splitlines()),
        )
    guest.set_mtu(1500)
