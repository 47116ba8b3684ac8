// Sets of reply types. They are coarse, so that one set holds for both protocols and all servers.
#pragma once

#include <cstdint>
#include <string_view>

namespace nearside::resp {

using Types = std::uint8_t;

namespace type {
inline constexpr Types status = 1 << 0;
inline constexpr Types number = 1 << 1;  // an integer or a boolean
inline constexpr Types bulk = 1 << 2;    // a string or a double
inline constexpr Types list = 1 << 3;    // an array, a map or a set
inline constexpr Types nil = 1 << 4;
inline constexpr Types any = status | number | bulk | list | nil;
}  // namespace type

// Whether a reply that starts like this can have one of the types. Any command can get an error.
inline bool may_have(std::string_view head, Types types) {
  const auto or_nil = [&](Types usual) -> Types {
    return head.size() < 2 ? usual | type::nil : head[1] == '-' ? type::nil : usual;
  };
  switch (head[0]) {
    case '+': return (types & type::status) != 0;
    case ':':
    case '#': return (types & type::number) != 0;
    case '$': return (types & or_nil(type::bulk)) != 0;
    case '=':
    case ',':
    case '(': return (types & type::bulk) != 0;
    case '*': return (types & or_nil(type::list)) != 0;
    case '%':
    case '~': return (types & type::list) != 0;
    case '_': return (types & type::nil) != 0;
    default: return true;
  }
}

}  // namespace nearside::resp
