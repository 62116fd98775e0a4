"""When rules expire: by timers and the `last_hit` register, or exactly in the ideal switch."""
