"""The live loop: its checks, decisions, record and page. Only `transports` knows a protocol."""
