# docker compose -f docker-compose.yml -f docker-compose.gpu.yml up --build
services:
  greenop:
    build:
      context: .
      target: gpu
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
