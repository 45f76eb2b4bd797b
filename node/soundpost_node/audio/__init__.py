"""Where samples come from: devices and files, and the clock that times them."""
