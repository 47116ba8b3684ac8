// Sends a request that is too large to hold, as its client sends it. Redis runs it only when the
// last byte has come, so closing the connection calls it off.
#include "nearside/client/client.hpp"
#include "nearside/forward/dedicated_connection.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

void DedicatedConnection::send_head(const command::Call& call, std::string_view behind) {
  const resp::Unfinished& unfinished = *call.unfinished;
  const resp::Args added = call.args.subspan(unfinished.known + unfinished.stand_ins);
  Buffer bytes;
  resp::write_array(bytes, unfinished.known + unfinished.missing + added.size());
  for (const std::string_view arg : call.args.first(unfinished.known)) resp::write_bulk(bytes, arg);
  connection().send_more(bytes.view(), false);

  bytes.clear();
  for (const std::string_view arg : added) resp::write_bulk(bytes, arg);
  bytes.append(behind);
  trailer_ = bytes.view();
}

bool DedicatedConnection::has_room_for_rest() {
  if (connection().output().size() < client_.window() / 4) return true;
  connection().wait_for_progress(client_.task());
  return false;
}

void DedicatedConnection::pass_rest(std::string_view bytes, bool is_last) {
  connection().send_more(bytes, false);
  if (is_last) connection().send_more(std::exchange(trailer_, {}).value_or(""), true);
}

void DedicatedConnection::abandon_rest() {
  ends_quietly_ = true;
  connection().close("the client did not finish its request");
}

}  // namespace nearside::core
