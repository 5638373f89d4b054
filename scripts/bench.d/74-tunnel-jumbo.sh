#!/usr/bin/env bash
# The tunnel with jumbo frames, where CUBIC alone does six times better.
exec "$(dirname "$0")/73-tunnel.sh" 9000
