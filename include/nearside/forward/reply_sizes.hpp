// Guesses how large a command's reply will be, from what such commands and keys have returned.
#pragma once

#include <array>
#include <vector>

#include "nearside/client/client.hpp"
#include "nearside/client/sequence.hpp"
#include "nearside/command/call.hpp"

namespace nearside::core {

class ReplySizes {
 public:
  struct Guess {
    std::uint16_t command = 0;  // its place in the table
    std::size_t bytes = 0;
    bool is_known = false;  // from the very same keys
    bool is_first = false;  // no such command has been answered yet
  };

  ReplySizes();

  Guess guess(const command::Call& call) const;
  void note(const Guess& guessed, std::string_view request, std::size_t bytes) {
    std::uint32_t& usual = by_command_[guessed.command];
    if (!guessed.is_known)
      usual =
          std::max(static_cast<std::uint32_t>(std::min(bytes, largest_usual)), usual - usual / 8);
    if (guessed.is_known || bytes >= least_remembered) remember(request, bytes);
  }
  // A large value that has been written will be read.
  void note_write(const command::Call& call) {
    const std::size_t size =
        call.unfinished != nullptr ? call.unfinished->least_size : call.bytes.size();
    if (size >= least_remembered && !call.keys.empty()) remember_value(call, size);
  }

 private:
  static constexpr std::size_t least_remembered = 16 << 10;
  static constexpr std::size_t largest_usual = 256 << 10;

  struct Large {
    std::uint64_t hash = 0;  // of a command's name and keys
    std::size_t bytes = 0;
  };

  void remember(std::string_view request, std::size_t bytes);
  void remember_value(const command::Call& write, std::size_t bytes);
  void put(std::uint64_t hash, std::size_t bytes);

  std::vector<std::uint32_t> by_command_;  // the largest of late; 0 if there has been none
  std::vector<Large> large_;  // empty until there is one. A newer one may displace an older.
};

}  // namespace nearside::core
