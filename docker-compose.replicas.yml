# docker compose -f docker-compose.replicas.yml up
services:
  greenop:
    build:
      context: .
      target: cpu
    environment:
      GREENOP_API_KEY: "${GREENOP_API_KEY:-}"
      GREENOP_THREADS: "${GREENOP_THREADS:-2}" # for each replica
    volumes:
      - "${GREENOP_MODELS:-./models}:/models:ro"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 310s
    deploy:
      replicas: 3

  nginx:
    image: nginxinc/nginx-unprivileged:stable-alpine
    ports:
      - "${GREENOP_PUBLISH:-127.0.0.1:8000}:8080"
    volumes:
      - ./deploy/nginx.conf:/etc/nginx/nginx.conf:ro
    depends_on:
      greenop:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 310s
