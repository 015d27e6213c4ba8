"""pandapower networks as balanced feeders, and setpoints back into them."""

from sigp.formats.feeders.pandapower.reader import is_net, load_net, read_net
from sigp.formats.feeders.pandapower.tables import bus_names
from sigp.formats.feeders.pandapower.write_back import write_setpoints

__all__ = ["bus_names", "is_net", "load_net", "read_net", "write_setpoints"]
