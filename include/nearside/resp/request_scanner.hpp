// Finds one request at the start of a client's input, without copying it.
#pragma once

#include <string>
#include <vector>

#include "nearside/resp/protocol.hpp"

namespace nearside::resp {

// What a scan found. The views point into the input, or into `rewritten`.
struct Request {
  std::vector<std::string_view> args;  // empty for a blank line or an empty array
  std::string_view bytes;              // the request as a well-formed array of bulk strings
  std::size_t consumed = 0;            // its length in the input
  bool was_inline = false;
  std::string error;  // why it is invalid, in Redis's words
  std::string rewritten;
};

struct RequestLimits {
  std::size_t size = std::size_t{512} << 20;
  bool authenticated = true;  // if not, only what a login needs is accepted, as in Redis
};

// The arguments of a well-formed request that was kept as bytes.
std::vector<std::string_view> split_request(std::string_view bytes);

class RequestScanner {
 public:
  // After `incomplete`, call again with the same input and more; the scan resumes where it was.
  Scan scan(std::string_view input, const RequestLimits& limits, Request& request);

 private:
  Scan scan_array(std::string_view input, const RequestLimits& limits, Request& request);

  std::size_t resume_at_ = 0;
  std::int64_t missing_args_ = 0;
};

}  // namespace nearside::resp
