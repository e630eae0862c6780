# Example alert rules. They assume that the daemons are scraped by a job called "pillion".
groups:
  - name: pillion
    rules:
      - alert: PillionDown
        expr: up{job="pillion"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Run: pillion doctor"
      - alert: PillionKeepsRestarting
        expr: changes(process_start_time_seconds{job="pillion"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. Read its log."
      - alert: PillionProblem
        expr: pillion_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "pillion-{{ $labels.daemon }} on {{ $labels.instance }} reports a problem. Run: pillion doctor"
      - alert: PillionCertificateExpires
        expr: pillion_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 14 days. Replace its files."
      - alert: PillionCallsRefused
        expr: pillion_grpc_calls_total{code=~"PermissionDenied|Unauthenticated"} > 0 unless pillion_grpc_calls_total == pillion_grpc_calls_total offset 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} refused calls of {{ $labels.method }}. Its log says whose."

  - name: pillion-ospfgr
    rules:
      - alert: OspfNotProtected
        expr: pillion_ospfgr_protected == 0 and pillion_ospfgr_restarting == 0 and on (job, instance) pillion_enabled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A restart of OSPF on {{ $labels.instance }} would lose traffic. Run: pillion ospfgr check"
      - alert: OspfRestartFellBack
        # Not increase(), which would miss the first one, when the series begins.
        expr: pillion_ospfgr_restarts_total{exit_reason!~"completed|aborted"} > 0 unless pillion_ospfgr_restarts_total == pillion_ospfgr_restarts_total offset 1h
        labels: {severity: warning}
        annotations:
          summary: "A restart on {{ $labels.instance }} was not graceful ({{ $labels.exit_reason }}). Run: pillion get /ospfgr/last-restart"

  - name: pillion-cmcast
    rules:
      - alert: CmcastPeerDown
        expr: pillion_cmcast_peer_up == 0 and on (job, instance) pillion_enabled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no BGP session with {{ $labels.peer }}."

  - name: pillion-fspc
    rules:
      - alert: FspcTopologyUnusable
        expr: pillion_fspc_ted_usable == 0 and on (job, instance) pillion_enabled == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Every search that needs the domain of {{ $labels.instance }} fails. Run: pillion get /fspc/ted/state"
