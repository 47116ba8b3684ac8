// Finds one request at the start of a client's input, without copying it.
#pragma once

#include <string>
#include <vector>

#include "nearside/resp/inline_command.hpp"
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

// What is known of a request whose last arguments are still to come. In its Request, empty
// arguments stand in for the first few of them.
struct Unfinished {
  std::size_t known = 0;  // arguments
  std::size_t stand_ins = 0;
  std::size_t missing = 0;
  std::size_t least_size = 0;
  bool fits_memory = true;  // so far, it could also be held whole
  bool is_stuck = false;    // but its client has stopped sending, and others need the memory
};

struct RequestLimits {
  std::size_t size = std::size_t{512} << 20;
  bool authenticated = true;  // if not, only what a login needs is accepted, as in Redis
  Quoting quoting = Quoting::ends_word;
};

// The arguments of a well-formed request that was kept as bytes.
std::vector<std::string_view> split_request(std::string_view bytes);

class RequestScanner {
 public:
  // After `incomplete`, call again with the same input and more; the scan resumes where it was.
  Scan scan(std::string_view input, const RequestLimits& limits, Request& request);

  // After `incomplete`: the least length that an array of arguments can have.
  std::size_t least_size() const { return resume_at_ == 0 ? 0 : least_size_; }
  std::size_t missing_args() const { return static_cast<std::size_t>(missing_args_); }
  // If that is not 0: the request as far as its arguments are whole. The scan can still resume.
  Unfinished scan_head(std::string_view input, Request& request) const;

 private:
  Scan scan_array(std::string_view input, const RequestLimits& limits, Request& request);

  std::size_t resume_at_ = 0;
  std::size_t least_size_ = 0;
  std::int64_t missing_args_ = 0;
};

// Finds the end of a request whose head has been taken out of the input.
class RestScanner {
 public:
  RestScanner(std::size_t head_size, std::size_t missing_args)
      : size_(head_size), missing_args_(missing_args) {}

  // Sets `request.consumed` to how much of the input belongs to the request.
  Scan scan(std::string_view input, const RequestLimits& limits, Request& request);

 private:
  std::size_t size_;  // up to the end of the argument under way
  std::size_t missing_args_;
  std::size_t content_left_ = 0;
};

}  // namespace nearside::resp
