// Appends RESP values to a buffer.
#pragma once

#include <initializer_list>
#include <string>

#include "nearside/base/buffer.hpp"
#include "nearside/resp/protocol.hpp"

namespace nearside::resp {

inline constexpr std::string_view ok = "+OK\r\n";
inline constexpr std::string_view queued = "+QUEUED\r\n";
inline constexpr std::string_view asking = "*1\r\n$6\r\nASKING\r\n";
inline constexpr std::string_view ping = "*1\r\n$4\r\nPING\r\n";

// A type byte, a number and CRLF: an integer, or the start of a string or an aggregate.
void write_header(Buffer& out, char type, std::int64_t number);

void write_integer(Buffer& out, std::int64_t value);
void write_array(Buffer& out, std::size_t size);
void write_map(Buffer& out, std::size_t pairs, Protocol protocol);
void write_bulk(Buffer& out, std::string_view bytes);
void write_null(Buffer& out, Protocol protocol);
void write_status(Buffer& out, std::string_view line);
void write_text(Buffer& out, std::string_view text, Protocol protocol);  // as INFO's reply
void write_command(Buffer& out, Args args);

// `message` starts with its code, such as ERR. Line breaks in it become spaces.
std::string error(std::string_view message);

std::string command(Args args);
std::string command(std::initializer_list<std::string_view> args);

}  // namespace nearside::resp
