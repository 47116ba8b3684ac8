#include "nearside/connection/request.hpp"

#include <fmt/format.h>

#include "nearside/resp/writer.hpp"

namespace nearside::upstream {

Failure make_failure(Failure::Kind kind, std::string_view upstream, std::string_view cause) {
  const std::string_view outcome =
      kind == Failure::Kind::unknown ? "the outcome is unknown" : "the command was not sent";
  return {kind,
          resp::error(fmt::format("ERR nearside: upstream {}: {}; {}", upstream, cause, outcome))};
}

bool Query::on_reply(std::string_view frame) {
  replies_.emplace_back(frame);
  if (replies_.size() < commands_) return false;
  done_(replies_, sent);
  return true;
}

}  // namespace nearside::upstream
