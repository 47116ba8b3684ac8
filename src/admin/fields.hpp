// A reply of named numbers and texts.
#pragma once

#include <variant>

#include "nearside/client/client.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::admin {

using Field = std::pair<std::string_view, std::variant<std::int64_t, std::string>>;

inline void write_fields(Buffer& out, const core::Client& client,
                         const std::vector<Field>& fields) {
  resp::write_map(out, fields.size(), client.session().protocol());
  for (const auto& [name, value] : fields) {
    resp::write_bulk(out, name);
    if (const auto* number = std::get_if<std::int64_t>(&value)) {
      resp::write_integer(out, *number);
    } else {
      resp::write_bulk(out, std::get<std::string>(value));
    }
  }
}

}  // namespace nearside::admin
