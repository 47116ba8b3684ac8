// Commands that read or change what Nearside remembers about the calling client.
#include <algorithm>

#include <absl/strings/str_replace.h>

#include "connection_commands.hpp"
#include "nearside/base/text.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {

using command::Call;

bool is_valid_name(std::string_view name) {
  return std::ranges::all_of(name, [](char c) { return c >= '!' && c <= '~'; });
}

Step run_select(Client& client, const Call& call) {
  const auto database = static_cast<int>(parse_integer(call.args[1]).value_or(0));
  const auto finish = [&client, database](std::string_view reply, Buffer& out) {
    client.session().database = database;
    client.links().mark_changed();
    out.append(reply);
  };
  return send_probe(client, {.request = std::string(call.bytes), .finish = finish, .vital = true});
}

Step run_reset(Client& client, const Call& /*call*/) {
  const bool skipped = client.session().skip_reply;
  client.reset_session();
  if (!skipped) client.out().append("+RESET\r\n");
  return Step::done;
}

Step run_quit(Client& client, const Call& /*call*/) {
  client.out().append(resp::ok);
  client.close_after_replies();
  return Step::done;
}

Step run_urgent(Client& client, const Call& call) {
  return send_probe(client, {std::string(call.bytes)});
}

bool asks_for_own_section(const Call& info) {
  return std::ranges::any_of(info.args,
                             [](std::string_view arg) { return is_word(arg, "nearside"); });
}

Step run_info(Client& client, const Call& call) {
  const auto finish = [&client, own_section = asks_for_own_section(call)](std::string_view reply,
                                                                          Buffer& out) {
    std::string text = absl::StrReplaceAll(std::string(resp::text_of(reply)),
                                           {{"_mode:cluster\r", "_mode:standalone\r"},
                                            {"\ncluster_enabled:1\r", "\ncluster_enabled:0\r"}});
    if (own_section)
      text +=
          (text.empty() ? "# Nearside\r\n" : "\r\n# Nearside\r\n") + format_stats(client.proxy());
    resp::write_text(out, text, client.session().protocol);
  };
  return send_probe(client, {std::string(call.bytes), finish});
}

Step run_client_id(Client& client, const Call& call) {
  const auto finish = [&client](auto, Buffer& out) { resp::write_integer(out, client.id()); };
  return send_probe(client, {std::string(call.bytes), finish});
}

Step run_client_getname(Client& client, const Call& call) {
  const auto finish = [&session = client.session()](auto, Buffer& out) {
    if (session.name.empty()) {
      resp::write_null(out, session.protocol);
    } else {
      resp::write_bulk(out, session.name);
    }
  };
  return send_probe(client, {std::string(call.bytes), finish});
}

Step run_client_setname(Client& client, const Call& call) {
  const auto finish = [&client, name = std::string(call.args[2])](std::string_view reply,
                                                                  Buffer& out) {
    client.session().name = name;
    out.append(reply);
  };
  const std::string_view stand_in = is_valid_name(call.args[2]) ? "" : " ";
  return send_probe(client, {resp::command({"CLIENT", "SETNAME", stand_in}), finish});
}

Step run_client_setinfo(Client& client, const Call& call) {
  std::string Session::* field = nullptr;
  if (is_word(call.args[2], "lib-name")) field = &Session::library_name;
  if (is_word(call.args[2], "lib-ver")) field = &Session::library_version;
  const auto finish = [&client, field, value = std::string(call.args[3])](std::string_view reply,
                                                                          Buffer& out) {
    if (field != nullptr) client.session().*field = value;
    out.append(reply);
  };
  const std::string_view stand_in = is_valid_name(call.args[3]) ? "" : " ";
  return send_probe(client,
                    {resp::command({call.args[0], call.args[1], call.args[2], stand_in}), finish});
}

Step run_client_reply(Client& client, const Call& call) {
  const bool on = is_word(call.args[2], "on");
  const bool off = is_word(call.args[2], "off");
  const bool skip = is_word(call.args[2], "skip");
  if (!on && !off && !skip) return send_probe(client, {std::string(call.bytes)});
  const auto finish = [&session = client.session(), on, off, skip](std::string_view reply,
                                                                   Buffer& out) {
    session.skip_reply = skip;
    if (!skip) session.replies_off = off;
    if (on) out.append(reply);
  };
  return send_probe(client, {.request = resp::command({"CLIENT", "REPLY", "ON"}),
                             .finish = finish,
                             .always_answered = on,
                             .vital = true});
}

}  // namespace nearside::proxy
