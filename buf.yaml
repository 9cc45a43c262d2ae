version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  except:
    # Every stream carries the same Frame in both directions.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
breaking:
  use:
    - WIRE
