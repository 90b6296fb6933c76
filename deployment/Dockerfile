# One image for the Prefect server and the worker, so that their versions agree.
# From the checkout: docker build -f deployment/Dockerfile -t casemix .
FROM python:3.11-slim

# The manager of ODBC drivers. Add your server's own driver here.
RUN apt-get update && apt-get install -y --no-install-recommends unixodbc && rm -r /var/lib/apt/lists/*

WORKDIR /opt/casemix
COPY pyproject.toml requirements.txt README.md ./
COPY casemix casemix
RUN pip install --no-cache-dir --constraint requirements.txt ".[dask,ml,bayes,comorbidity,database]" && rm -r casemix
COPY deployment/prefect.yaml ./

RUN useradd --create-home --uid 1000 casemix
USER casemix
ENV HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_UI_STATIC_DIRECTORY=/tmp/ui

CMD ["prefect", "worker", "start", "--pool", "casemix", "--type", "process"]
