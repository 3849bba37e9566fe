"""The actuators that change a whole system, and the guard that every such actuator of [apply] runs under."""
