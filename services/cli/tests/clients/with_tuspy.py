"""Uploads the file `blob` twice: in pieces that outlast no connection, and in checked ones."""

import sys

from tusclient.client import TusClient

endpoint, token = sys.argv[1:]
client = TusClient(endpoint, headers={"Authorization": f"Bearer {token}"})
for key, options in [("broken", {}), ("checked", {"chunk_size": 300_000, "upload_checksum": True})]:
    client.uploader("blob", metadata={"key": key}, retries=100, retry_delay=0.1, **options).upload()
