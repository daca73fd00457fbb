"""How often each interval and each guarantee holds, over a grid of laws and sizes."""
