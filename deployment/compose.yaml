# A Prefect server on PostgreSQL, and a worker. docs/operations.md gives the variables and the commands.
name: casemix

x-image: &image
  build:
    context: ..
    dockerfile: deployment/Dockerfile
  restart: unless-stopped

services:
  database:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?Set DATABASE_PASSWORD to letters and digits}
    volumes:
      - database:/var/lib/postgresql/data
    networks: [inside]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20

  server:
    <<: *image
    command: [prefect, server, start, --host, 0.0.0.0]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${DATABASE_PASSWORD}@database/prefect
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_API_AUTH_STRING:?Set PREFECT_API_AUTH_STRING to user:password}
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
    ports:
      - 127.0.0.1:4200:4200
    networks: [inside, published]
    depends_on:
      database:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 10s
      retries: 30

  worker:
    <<: *image
    # Run folders are private to their owner, so the worker runs as the analyst.
    user: ${CASEMIX_USER:?Set CASEMIX_USER to the uid:gid of the analyst}
    environment:
      PREFECT_API_URL: http://server:4200/api
      PREFECT_API_AUTH_STRING: ${PREFECT_API_AUTH_STRING}
      CASEMIX_STUDY: /data/study.toml
      CASEMIX_OUT: /results
    volumes:
      - ${CASEMIX_DATA:?Set CASEMIX_DATA to the folder that holds study.toml}:/data:ro
      - ${CASEMIX_RESULTS:?Set CASEMIX_RESULTS to the folder for runs}:/results
    networks: [inside]
    depends_on:
      server:
        condition: service_healthy

networks:
  # The worker, which alone sees patient data, has no route out. To read a database, give the worker
  # the variable that the study names, and a network that reaches that server.
  inside:
    internal: true
  published:

volumes:
  database:
