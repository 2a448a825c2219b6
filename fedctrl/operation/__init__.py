"""Controllers on live plants: the connections, the runner, and the watch on a loop's log."""

import sys

from fedctrl.base import registry
from fedctrl.operation._connection import Connection, Simulated, Site, Tag, check_connection
from fedctrl.operation._modbus import Modbus
from fedctrl.operation._monitor import monitor
from fedctrl.operation._opcua import OpcUa
from fedctrl.operation._run import Operation, run_plant


@registry.hookimpl
def fedctrl_connections() -> dict[str, type[Connection]]:
    """The built-in connections are offered through the same hook as a plugin's."""
    return {"simulated": Simulated, "opcua": OpcUa, "modbus": Modbus}


registry.register(sys.modules[__name__])
