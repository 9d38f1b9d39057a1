# docker compose up
services:
  greenop:
    build:
      context: .
      target: cpu
    ports:
      - "${GREENOP_PUBLISH:-127.0.0.1:8000}:8000"
    environment:
      GREENOP_API_KEY: "${GREENOP_API_KEY:-}"
    volumes:
      - "${GREENOP_MODELS:-./models}:/models:ro"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 310s # longer than GREENOP_DEADLINE, so that requests in flight finish
