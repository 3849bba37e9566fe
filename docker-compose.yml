# adaptor tunes CrowdNav over Kafka, and keeps the journal and the events in Elasticsearch:
#     docker compose up --build --attach adaptor
# The dashboard is at http://127.0.0.1:8000, and asks for the token below.
# Neither server asks for a password, so their ports are published on loopback only.

x-our-image: &our-image
  build: .
  init: true
  volumes:
    - ./examples/compose:/study:ro
  working_dir: /study

x-patience: &patience
  interval: 5s
  timeout: 15s
  retries: 12
  start_period: 120s

services:
  kafka:
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      # A client returns to the address that its listener advertises: one for containers, one for the host.
      KAFKA_LISTENERS: INSIDE://0.0.0.0:9092,OUTSIDE://0.0.0.0:19092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,OUTSIDE://127.0.0.1:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports:
      - "127.0.0.1:19092:19092"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      <<: *patience
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/9092"] # the broker opens its port once it can serve

  elasticsearch:
    image: elasticsearch:8.19.3
    environment:
      discovery.type: single-node
      xpack.security.enabled: "false"
      cluster.routing.allocation.disk.threshold_enabled: "false"
      ES_JAVA_OPTS: -Xms512m -Xmx512m
    ports:
      - "127.0.0.1:19200:9200"
    volumes:
      - elasticsearch:/usr/share/elasticsearch/data
    healthcheck:
      <<: *patience
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:9200/_cluster/health?wait_for_status=yellow&timeout=5s"]

  crowdnav:
    <<: *our-image
    command: >-
      crowdnav --servers kafka:9092 --protocol tagged --study crowdnav-compose
      --trips crowd-nav-trips --commands crowd-nav-commands
      --regular-cars 0 --smart-cars 150 --ticks-per-second 300
    depends_on:
      kafka: { condition: service_healthy }
    healthcheck:
      <<: *patience
      test: [CMD, python, has_topic.py, "kafka:9092", crowd-nav-trips] # adaptor refuses to start without this topic

  adaptor:
    <<: *our-image
    command: adaptor run study.toml
    environment:
      KAFKA_SERVERS: kafka:9092
      ELASTICSEARCH_URL: http://elasticsearch:9200
    stop_grace_period: 30s # on SIGTERM it first restores the baseline
    depends_on:
      kafka: { condition: service_healthy }
      elasticsearch: { condition: service_healthy }
      crowdnav: { condition: service_healthy }

  dashboard:
    <<: *our-image
    command: adaptor serve study.toml --host 0.0.0.0 --port 8000
    environment:
      KAFKA_SERVERS: kafka:9092 # for a rollback while the run is down
      ELASTICSEARCH_URL: http://elasticsearch:9200
      # This default is no secret. Set ADAPTOR_TOKEN before you publish the port beyond loopback.
      ADAPTOR_TOKEN: ${ADAPTOR_TOKEN:-throwaway-dashboard-token}
    ports:
      - "127.0.0.1:8000:8000"
    depends_on:
      elasticsearch: { condition: service_healthy }
    healthcheck:
      <<: *patience
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/8000"]

volumes:
  kafka:
  elasticsearch:
