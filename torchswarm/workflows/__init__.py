"""One call for each job, from a config or a recording to a result and perhaps a folder. Each command wraps one."""
