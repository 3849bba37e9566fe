"""A health check: python has_topic.py HOST:PORT TOPIC"""

import sys
from contextlib import closing

from kafka import KafkaAdminClient

servers, topic = sys.argv[1:]
with closing(KafkaAdminClient(bootstrap_servers=servers, bootstrap_timeout_ms=5000)) as admin:
    if topic not in admin.list_topics():
        sys.exit(f"{servers} has no topic {topic}")
