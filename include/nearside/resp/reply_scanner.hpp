// Finds the end of one RESP2 or RESP3 frame at the start of a server's output.
#pragma once

#include <algorithm>
#include <vector>

#include "nearside/resp/protocol.hpp"

namespace nearside::resp {

class ReplyScanner {
 public:
  struct Range {
    std::size_t begin;
    std::size_t end;
  };

  // After `incomplete`, call again with the same input and more; the scan resumes where it was.
  Scan scan(std::string_view input);

  // The length of the frame that the last scan completed, or the least that it can have.
  std::size_t size() const { return std::max(at_, string_end_); }

  // Redis 6 can put invalidations in the middle of an array reply. They are not its elements.
  const std::vector<Range>& stray_pushes() const { return stray_pushes_; }

 private:
  Scan scan_value(std::string_view input);

  std::size_t at_ = 0;
  std::size_t string_end_ = 0;  // of the last one that was unfinished
  std::uint64_t missing_ = 0;   // values still to come, at any depth
  std::uint64_t missing_after_push_ = 0;
  std::vector<Range> stray_pushes_;
};

}  // namespace nearside::resp
