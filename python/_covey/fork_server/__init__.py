"""Imports a job's libraries once, and forks a process that has them for each command.

`scan` reads the command's code to find what may be imported ahead of it. A `template` is a process
that has imported that, as far as `preload` finds it safe. For each request the template forks a
reaper, which forks the `command`. Covey's end is lib/python_bridge/fork_server.ts.
"""
