# adaptor and CrowdNav, with the versions that the tests run on.
FROM python:3.11-slim-bookworm

WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY scripts/system-libraries scripts/
COPY adaptor adaptor
COPY exemplars exemplars
COPY clients/python/adaptor_client.py clients/python/
RUN python -m pip install --no-cache-dir --constraint constraints.txt '.[all]' \
    && sh scripts/system-libraries python \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 adaptor

USER 1000
WORKDIR /home/adaptor
ENV PYTHONUNBUFFERED=1
CMD ["adaptor", "--help"]
