"""The channel model, simulation, planning and encoder characterisation."""
