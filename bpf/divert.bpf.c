/* While a borrowed connection is given back, it has no socket for a moment. A segment that came then
 * would draw a reset. This hands it to a listener that has the worker's capture filter instead.
 */
#include <linux/in.h>

#include "lookup.h"

#define MAX_WORKERS 1024

/* The flow that a worker's helper is giving back. `ports` is 0 while there is none. Workers take
 * the slots in order, and a slot's listener has the same index.
 */
struct slot {
	__u64 has_worker;
	struct address remote, local;
	__u64 ports;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_WORKERS);
	__type(key, __u32);
	__type(value, struct slot);
} slots SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_SOCKMAP);
	__uint(max_entries, MAX_WORKERS);
	__type(key, __u32);
	__type(value, __u64);
} listeners SEC(".maps");

SEC("sk_lookup")
int xdp_cache_divert(struct bpf_sk_lookup *ctx)
{
	if (ctx->protocol != IPPROTO_TCP)
		return SK_PASS;
	struct address remote = ADDRESS(ctx, remote), local = ADDRESS(ctx, local);
	/* The kernel gives the remote port in network order, and the local one in the host's. */
	__u64 ports = (__u64)ctx->local_port << 16 | (__u16)ctx->remote_port;

	for (__u32 i = 0; i < MAX_WORKERS; i++) {
		__u32 index = i;
		struct slot *slot = bpf_map_lookup_elem(&slots, &index);

		if (!slot || !slot->has_worker)
			break;
		/* As one branch, since the verifier follows each branch of each turn. */
		__u64 differs = (slot->ports ^ ports) | (slot->remote.high ^ remote.high) |
				(slot->remote.low ^ remote.low) | (slot->local.high ^ local.high) |
				(slot->local.low ^ local.low);
		barrier_var(differs);
		if (differs)
			continue;
		struct bpf_sock *listener = bpf_map_lookup_elem(&listeners, &index);
		if (listener) {
			/* steer.bpf.c may have chosen the relay's listener already. */
			bpf_sk_assign(ctx, listener, BPF_SK_LOOKUP_F_REPLACE);
			bpf_sk_release(listener);
		}
		break;
	}
	return SK_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
