"""One figure a module. Each is a function of plain tables, called by `canvas.save`."""
