"""After the search: a source that is spread, moving or broad in band is reported as one."""
