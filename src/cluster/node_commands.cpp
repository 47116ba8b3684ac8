#include "nearside/cluster/node_commands.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

constexpr std::string_view node_id =
    "6e65617273696465000000000000000000000000";  // "nearside" in hex
constexpr int last_slot = upstream::slot_count - 1;

// As the client reached it. A Unix socket has no host, which tells a client to stay where it is.
config::Address own_address(const Client& client) {
  return client.stream().local_address();
}

void write_slots(const Client& client, Buffer& out) {
  const config::Address address = own_address(client);
  resp::write_array(out, 1);
  resp::write_array(out, 3);
  resp::write_integer(out, 0);
  resp::write_integer(out, last_slot);
  resp::write_array(out, 4);
  resp::write_bulk(out, address.host);
  resp::write_integer(out, address.port);
  resp::write_bulk(out, node_id);
  resp::write_map(out, 0, client.session().protocol());
}

template <bool has_tls>
void write_shards(const Client& client, Buffer& out) {
  const config::Address address = own_address(client);
  const resp::Protocol protocol = client.session().protocol();
  const auto text = [&](std::string_view name, std::string_view value) {
    resp::write_bulk(out, name);
    resp::write_bulk(out, value);
  };
  const auto number = [&](std::string_view name, std::int64_t value) {
    resp::write_bulk(out, name);
    resp::write_integer(out, value);
  };
  resp::write_array(out, 1);
  resp::write_map(out, 2, protocol);
  resp::write_bulk(out, "slots");
  resp::write_array(out, 2);
  resp::write_integer(out, 0);
  resp::write_integer(out, last_slot);
  resp::write_bulk(out, "nodes");
  resp::write_array(out, 1);
  resp::write_map(out, 7, protocol);
  text("id", node_id);
  number(has_tls ? "tls-port" : "port", address.port);
  text("ip", address.host);
  text("endpoint", address.host);
  text("role", "master");
  number("replication-offset", 0);
  text("health", "online");
}

void write_nodes(const Client& client, Buffer& out) {
  const config::Address address = own_address(client);
  resp::write_text(out,
                   fmt::format("{} {}:{}@{} myself,master - 0 0 1 connected 0-{}\n", node_id,
                               address.host, address.port, address.port, last_slot),
                   client.session().protocol());
}

void write_info(const Client& client, Buffer& out) {
  resp::write_text(
      out,
      fmt::format("cluster_state:ok\r\ncluster_slots_assigned:{0}\r\ncluster_slots_ok:{0}\r\n"
                  "cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:1\r\n"
                  "cluster_size:1\r\ncluster_current_epoch:1\r\ncluster_my_epoch:1\r\n",
                  upstream::slot_count),
      client.session().protocol());
}

using Writer = void (*)(const Client&, Buffer&);

Writer writer_for(const command::Call& call, bool has_tls) {
  if (call.args.size() == 1) return [](const Client&, Buffer& out) { out.append(resp::ok); };
  if (call.args.size() > 2) return nullptr;
  const std::string_view name = call.args[1];
  if (is_word(name, "slots")) return write_slots;
  if (is_word(name, "shards")) return has_tls ? write_shards<true> : write_shards<false>;
  if (is_word(name, "nodes")) return write_nodes;
  if (is_word(name, "info")) return write_info;
  if (is_word(name, "myid"))
    return [](const Client&, Buffer& out) { resp::write_bulk(out, node_id); };
  return nullptr;
}

}  // namespace

Step run_cluster(Router& router, Client& client, const command::Call& call) {
  if (const Writer write = writer_for(call, !router.settings().tls.cert_file.empty())) {
    return router.answer_locally(client, call,
                                 [&client, write](Buffer& out) { write(client, out); });
  }
  const std::string_view name = call.args[1];
  if (is_word(name, "keyslot") || is_word(name, "help")) return router.send_to(client, call, {});
  if (is_word(name, "countkeysinslot") || is_word(name, "getkeysinslot")) {
    const auto slot = call.args.size() > 2 ? parse_integer(call.args[2]).value_or(-1) : -1;
    return router.send_to(
        client, call,
        {slot >= 0 && slot <= last_slot ? static_cast<upstream::Slot>(slot) : upstream::no_slot});
  }
  return router.refuse(
      client, call,
      "ERR nearside: on a Cluster, send this command straight to the node that it is for");
}

}  // namespace nearside::core
