#!/usr/bin/env bash
# Lints and type-checks the dashboard's JavaScript, and lints the tests'. Building Hayloft needs none of this.
set -euo pipefail
cd "$(dirname "$0")/.."

command -v npm >/dev/null || ops/install-packages.sh nodejs npm
tools=$PWD/target/lint
npm install --silent --no-audit --no-fund --prefix "$tools" \
    eslint@9.20.0 @eslint/js@9.20.0 globals@15.14.0 typescript@5.7.3

cat >"$tools/eslint.config.mjs" <<'EOF'
import js from "@eslint/js";
import globals from "globals";
export default [
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { files: ["**/*.cjs"], languageOptions: { globals: globals.node } },
];
EOF
"$tools/node_modules/.bin/eslint" --config "$tools/eslint.config.mjs" services/cli/tests/clients/*.cjs
cd services/directory/dashboard
"$tools/node_modules/.bin/eslint" --config "$tools/eslint.config.mjs" --max-warnings 0 .
"$tools/node_modules/.bin/tsc" --noEmit --allowJs --checkJs --strict --target es2023 \
    --moduleResolution bundler ./*.js
