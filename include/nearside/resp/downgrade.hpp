// Rewrites a RESP3 reply as the bytes that Redis would have sent a RESP2 client.
#pragma once

#include "nearside/base/buffer.hpp"
#include "nearside/resp/protocol.hpp"

namespace nearside::resp {

// What cannot be told from the RESP3 reply alone. In every shape maps and sets become arrays,
// booleans become integers, and doubles, big numbers and verbatim strings become bulk strings.
enum class Shape : std::uint8_t {
  plain,       // a null is a null string
  null_array,  // a null is a null array
  pairs,       // an array of pairs is flattened, as in ZRANGE WITHSCORES
  streams,     // XREAD: the map becomes an array of pairs, and a null is a null array
  pending,     // XPENDING: a null in last place is a null array
  unknown,     // cannot be rewritten: ask in the client's own protocol
};

// True for RESP3, and for the scalars that both protocols share, whatever their shape.
inline bool is_sent_as_it_is(std::string_view frame, Protocol protocol) {
  return protocol == Protocol::resp3 || frame[0] == '$' || frame[0] == '+' || frame[0] == ':' ||
         frame[0] == '-';
}

// A reply that is already RESP2 stays as it is.
void downgrade(std::string_view frame, Shape shape, Buffer& out);

inline void write_reply(Buffer& out, std::string_view frame, Shape shape, Protocol protocol) {
  if (is_sent_as_it_is(frame, protocol)) {
    out.append(frame);
  } else {
    downgrade(frame, shape, out);
  }
}

// For EXEC's reply, given the shape of each command in the transaction.
void write_results(Buffer& out, std::string_view frame, std::span<const Shape> shapes,
                   Protocol protocol);

}  // namespace nearside::resp
