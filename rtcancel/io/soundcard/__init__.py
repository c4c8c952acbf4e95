"""Sound devices through PortAudio, and the compiled code that runs on their audio threads."""
