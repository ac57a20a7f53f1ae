#!/usr/bin/env bash
# Installs the S3 and tus clients that the tests drive, and lints the scripts that use them.
set -euo pipefail
cd "$(dirname "$0")/.."

ops/install-packages.sh python3-venv rclone restic
command -v npm >/dev/null || ops/install-packages.sh nodejs npm
tools=$PWD/target/s3-clients
[[ -x $tools/bin/pip ]] || python3 -m venv "$tools"
"$tools/bin/pip" install --quiet --disable-pip-version-check awscli boto3 django django-storages ruff tuspy
npm install --silent --no-audit --no-fund --prefix "$tools" \
    @aws-sdk/client-s3 @aws-sdk/lib-storage @aws-sdk/s3-request-presigner @aws-sdk/s3-presigned-post \
    axe-core tus-js-client

"$tools/bin/ruff" check --quiet --no-cache services/cli/tests/clients
