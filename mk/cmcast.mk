.PHONY: cmcast-frr8 cmcast-bench

cmcast-frr8: ## Run the multicast lab on Debian 12's kernel and FRR 8.4, which has no pim6d
	PILLION_GUEST=always PILLION_GUEST_SUITE=bookworm $(MAKE) integration PKG=./integration/cmcast TESTFLAGS='-v -args -ipv4-only'

cmcast-bench: ## Pass 100,000 joins through four routers, beside GoBGP
	go test -run '^$$' -bench Joins -benchtime 1x -count 3 ./plugins/cmcast
