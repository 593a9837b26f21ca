# The Python worker for Flink and Dataflow. deploy/image builds it with the launcher's versions.
ARG PYTHON
ARG BEAM
FROM apache/beam_python${PYTHON}_sdk:${BEAM}
ARG BEAM

COPY fastgame_beam-*.whl /tmp/
RUN pip install --no-cache-dir "$(echo /tmp/fastgame_beam-*.whl)[aws,azure,gcp,kafka]" \
        "apache-beam==${BEAM}" \
    && rm /tmp/fastgame_beam-*.whl
