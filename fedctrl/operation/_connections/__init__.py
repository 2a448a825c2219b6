"""The built-in connections. They are offered through the same hook as a plugin's."""

import sys

from fedctrl.base import registry
from fedctrl.operation._connection import Connection
from fedctrl.operation._connections.modbus import Modbus
from fedctrl.operation._connections.opcua import OpcUa
from fedctrl.operation._connections.simulated import Simulated


@registry.hookimpl
def fedctrl_connections() -> dict[str, type[Connection]]:
    return {"simulated": Simulated, "opcua": OpcUa, "modbus": Modbus}


registry.register(sys.modules[__name__])
