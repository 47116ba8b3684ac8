// What the simulator and a server in lockstep tell each other. They take turns, and each turn is
// one message: its size, and then notes.
#pragma once

#include <cerrno>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>

namespace nearside::sim::lockstep {

inline constexpr int descriptor = 3;  // the server's end of the channel

struct Note {
  enum Kind : std::uint8_t {
    // Both ways. Each turn starts with the time.
    time,
    data,
    // To the server.
    accepted,   // `number` is the listener's port times 65536, plus the caller's
    connected,  // `number` is its own port
    room,       // for `number` more bytes
    hung_up,    // `number` is an errno, or 0
    pace,       // each look at the clock takes `number` ns
    // From the server. Its turn ends with one of the last two, and when to wake it.
    listen,
    connect,
    end_writing,
    close,
    await_input,
    sleep,
  };

  Kind kind;
  std::int32_t socket = 0;  // the simulator gives out odd numbers, and the server even ones
  std::int64_t number = 0;  // for `data`, how many bytes follow
};

class Turn {
 public:
  void add(const Note& note) { bytes_.append(reinterpret_cast<const char*>(&note), sizeof(note)); }
  void add_data(std::int32_t socket, std::string_view data) {
    add({Note::data, socket, std::ssize(data)});
    bytes_ += data;
  }

  // `write` and `read` work as the system's do. These two give false if the other side has gone.
  bool send(std::int64_t time, const auto& write) {
    const Head head{bytes_.size(), {Note::time, 0, time}};
    std::memcpy(bytes_.data(), &head, sizeof(head));
    for (std::string_view left = bytes_; !left.empty();) {
      const auto count = write(left.data(), left.size());
      if (count < 0 && errno != EINTR) return false;
      if (count > 0) left.remove_prefix(static_cast<std::size_t>(count));
    }
    bytes_.resize(sizeof(Head));
    return true;
  }

  bool receive(const auto& read, const auto& take) {
    std::uint64_t size = sizeof(Head);
    for (std::size_t got = 0; got < size;) {
      if (input_.size() < size) input_.resize(size);
      const auto count = read(input_.data() + got, input_.size() - got);
      if (count == 0 || (count < 0 && errno != EINTR)) return false;
      if (count > 0) got += static_cast<std::size_t>(count);
      if (got >= sizeof(size)) std::memcpy(&size, input_.data(), sizeof(size));
    }
    for (std::size_t at = sizeof(size); at < size;) {
      Note note{};
      std::memcpy(&note, &input_[at], sizeof(note));
      const auto data = note.kind == Note::data ? static_cast<std::size_t>(note.number) : 0;
      take(note, std::string_view(input_).substr(at + sizeof(note), data));
      at += sizeof(note) + data;
    }
    return true;
  }

 private:
  struct Head {
    std::uint64_t size;
    Note time;
  };

  std::string bytes_ = std::string(sizeof(Head), '\0');
  std::string input_ = std::string(64 << 10, '\0');
};

}  // namespace nearside::sim::lockstep
