/* Moves a TCP connection from one listener's process to another's, unseen by its peer.
 *
 * The netfilter programs hold a flow back meanwhile. The tc program runs on loopback, where it has
 * a listener accept the one connection that the loader describes. src/server/handover/kernel.rs
 * drives them.
 */
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/netfilter.h>
#include <linux/tcp.h>

#include "segments.h"

#define MAX_HELD 65536
#define MAX_EXTENSIONS 5
#define TC_NEXT (-1)
#define IP_FRAGMENT 0x3fff

/* The kernel's own types, as far as they are needed. libbpf matches a function's parameters by
 * their kind, so the first must be a complete struct.
 */
struct sock {
	char unused;
};
struct sk_buff;
struct nf_hook_state;

struct bpf_nf_ctx {
	const struct nf_hook_state *state;
	struct sk_buff *skb;
};

struct bpf_tcp_req_attrs {
	__u32 rcv_tsval, rcv_tsecr;
	__u16 mss;
	__u8 rcv_wscale, snd_wscale, ecn_ok, wscale_ok, sack_ok, tstamp_ok, usec_ts_ok, reserved[3];
};

extern int bpf_dynptr_from_skb(struct __sk_buff *skb, __u64 flags, struct bpf_dynptr *data) __ksym;
extern __u32 bpf_dynptr_size(const struct bpf_dynptr *data) __ksym;
extern int bpf_sk_assign_tcp_reqsk(struct __sk_buff *skb, struct sock *listener,
				   struct bpf_tcp_req_attrs *options, int size) __ksym;

struct flow {
	struct address remote, local;
	__u32 remote_port, local_port;
};

/* Nonzero if the flow is also to send nothing. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_HELD);
	__type(key, struct flow);
	__type(value, __u32);
} held SEC(".maps");

/* The flow that the loader is working on, and the segment of it that the loader is sending. */
struct flow current;
__u32 own_sequence, own_acknowledgement;
/* Whether that segment passes the hold, and whether it makes a connection with these options. */
volatile __u32 passes, adopts;
struct bpf_tcp_req_attrs options;

/* What `inspect` has found of the current flow's socket. */
__u32 rcv_nxt, snd_nxt, snd_una, segments_in;

struct packet {
	struct bpf_dynptr data;
	struct address source, destination;
	struct tcphdr tcp;
	/* Where the TCP header starts. */
	__u32 offset;
};

/* Moves `offset` past IPv6's extension headers, and returns the protocol that follows them. The
 * reserved byte of a fragment header reads as its right length.
 */
static __always_inline __u8 skip_extensions(struct packet *packet, __u8 next)
{
	struct ipv6_opt_hdr header;

	for (int count = 0; count < MAX_EXTENSIONS; count++) {
		if ((next != IPPROTO_HOPOPTS && next != IPPROTO_ROUTING && next != IPPROTO_FRAGMENT &&
		     next != IPPROTO_DSTOPTS) ||
		    bpf_dynptr_read(&header, sizeof(header), &packet->data, packet->offset, 0))
			break;
		next = header.nexthdr;
		packet->offset += 8 * (header.hdrlen + 1);
	}
	return next;
}

/* Whether there is a TCP segment in the IP packet at `offset`. */
static __always_inline int parse(struct __sk_buff *skb, __u32 offset, struct packet *packet)
{
	struct iphdr v4;
	struct ipv6hdr v6;

	if (bpf_dynptr_from_skb(skb, 0, &packet->data) ||
	    bpf_dynptr_read(&v4, sizeof(v4), &packet->data, offset, 0))
		return 0;
	if (v4.version == 4 && v4.protocol == IPPROTO_TCP && !(v4.frag_off & bpf_htons(IP_FRAGMENT))) {
		packet->source = address_v4(v4.saddr);
		packet->destination = address_v4(v4.daddr);
		packet->offset = offset + 4 * v4.ihl;
	} else if (v4.version == 6 && !bpf_dynptr_read(&v6, sizeof(v6), &packet->data, offset, 0)) {
		__builtin_memcpy(&packet->source, &v6.saddr, sizeof(struct address));
		__builtin_memcpy(&packet->destination, &v6.daddr, sizeof(struct address));
		packet->offset = offset + sizeof(v6);
		if (skip_extensions(packet, v6.nexthdr) != IPPROTO_TCP)
			return 0;
	} else {
		return 0;
	}
	return !bpf_dynptr_read(&packet->tcp, sizeof(packet->tcp), &packet->data, packet->offset, 0);
}

static __always_inline int is_own_segment(struct packet *packet)
{
	return address_equal(packet->source, current.remote) &&
	       address_equal(packet->destination, current.local) &&
	       bpf_ntohs(packet->tcp.source) == current.remote_port &&
	       bpf_ntohs(packet->tcp.dest) == current.local_port &&
	       bpf_ntohl(packet->tcp.seq) == own_sequence &&
	       bpf_ntohl(packet->tcp.ack_seq) == own_acknowledgement;
}

/* Runs after the firewall. A held flow's data goes to the ring buffer, and not to its socket. */
SEC("netfilter")
int xdp_cache_hold(struct bpf_nf_ctx *ctx)
{
	struct packet packet;

	if (!parse((struct __sk_buff *)ctx->skb, 0, &packet))
		return NF_ACCEPT;
	struct flow flow = { packet.source, packet.destination, bpf_ntohs(packet.tcp.source),
			     bpf_ntohs(packet.tcp.dest) };
	__u64 len = bpf_dynptr_size(&packet.data) - packet.offset;

	if (len <= 4 * packet.tcp.doff || !bpf_map_lookup_elem(&held, &flow) ||
	    (passes && is_own_segment(&packet)))
		return NF_ACCEPT;
	struct record *record = reserve_record(len);
	if (!record)
		return NF_DROP;
	record->source = packet.source;
	record->destination = packet.destination;
	if (bpf_dynptr_read(record->segment, len, &packet.data, packet.offset, 0))
		bpf_ringbuf_discard(record, 0);
	else
		bpf_ringbuf_submit(record, 0);
	return NF_DROP;
}

/* A held flow sends no reset: not as its socket is destroyed, and not while it has none. */
SEC("netfilter")
int xdp_cache_mute(struct bpf_nf_ctx *ctx)
{
	struct packet packet;

	if (!parse((struct __sk_buff *)ctx->skb, 0, &packet))
		return NF_ACCEPT;
	struct flow flow = { packet.destination, packet.source, bpf_ntohs(packet.tcp.dest),
			     bpf_ntohs(packet.tcp.source) };
	__u32 *is_muted = bpf_map_lookup_elem(&held, &flow);

	return is_muted && (*is_muted || packet.tcp.rst) ? NF_DROP : NF_ACCEPT;
}

/* Describes the current flow for a socket lookup, and returns the description's size. */
static __always_inline __u32 describe(struct bpf_sock_tuple *tuple)
{
	if (address_is_v4(current.remote)) {
		tuple->ipv4.saddr = bpf_htonl(bpf_be64_to_cpu(current.remote.low));
		tuple->ipv4.daddr = bpf_htonl(bpf_be64_to_cpu(current.local.low));
		tuple->ipv4.sport = bpf_htons(current.remote_port);
		tuple->ipv4.dport = bpf_htons(current.local_port);
		return sizeof(tuple->ipv4);
	}
	__builtin_memcpy(tuple->ipv6.saddr, &current.remote, sizeof(struct address));
	__builtin_memcpy(tuple->ipv6.daddr, &current.local, sizeof(struct address));
	tuple->ipv6.sport = bpf_htons(current.remote_port);
	tuple->ipv6.dport = bpf_htons(current.local_port);
	return sizeof(tuple->ipv6);
}

/* The lookup follows steer.bpf.c, so the listener is the relay's while that is attached. */
SEC("tc")
int xdp_cache_adopt(struct __sk_buff *skb)
{
	struct bpf_sock_tuple tuple = {};
	struct packet packet;

	if (!adopts || !parse(skb, ETH_HLEN, &packet) || !is_own_segment(&packet))
		return TC_NEXT;
	struct bpf_sock *socket =
		bpf_skc_lookup_tcp(skb, &tuple, describe(&tuple), BPF_F_CURRENT_NETNS, 0);
	if (!socket)
		return TC_NEXT;
	struct bpf_tcp_req_attrs copy = options;
	struct tcp_sock *listener = bpf_skc_to_tcp_sock(socket);

	/* This fails, and changes nothing, unless the socket is a listener. */
	if (listener)
		bpf_sk_assign_tcp_reqsk(skb, (struct sock *)listener, &copy, sizeof(copy));
	bpf_sk_release(socket);
	return TC_NEXT;
}

/* The loader runs this itself, since nothing else tells the sequence numbers of a socket that
 * belongs to another process. It returns whether the current flow has a socket.
 */
SEC("tc")
int xdp_cache_inspect(struct __sk_buff *skb)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *socket =
		bpf_sk_lookup_tcp(skb, &tuple, describe(&tuple), BPF_F_CURRENT_NETNS, 0);

	if (!socket)
		return 0;
	struct bpf_tcp_sock *tcp = socket->state == BPF_TCP_LISTEN ? NULL : bpf_tcp_sock(socket);
	int is_found = 0;

	if (tcp) {
		rcv_nxt = tcp->rcv_nxt;
		snd_nxt = tcp->snd_nxt;
		snd_una = tcp->snd_una;
		segments_in = tcp->segs_in;
		is_found = 1;
	}
	bpf_sk_release(socket);
	return is_found;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
