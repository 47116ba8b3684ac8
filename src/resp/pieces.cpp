#include "nearside/resp/pieces.hpp"

#include <utility>

#include "nearside/base/text.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::resp {

namespace {

constexpr std::size_t format_size = 4;  // the "txt:" of a verbatim string

}  // namespace

std::optional<PieceScanner::Piece> PieceScanner::next(std::string_view input) {
  if (input.empty() || is_done() || is_invalid_) return std::nullopt;
  if (content_left_ > 0) {
    input = input.substr(0, content_left_);
    content_left_ -= input.size();
    return Piece{input};
  }
  if (is_in_line_) {
    const std::size_t cr = input.find('\r');
    is_in_line_ = cr == std::string_view::npos;
    content_left_ = is_in_line_ ? 0 : 2;
    return Piece{input.substr(0, cr)};
  }
  const auto piece = next_token(input);
  if (!piece) return std::nullopt;
  const bool is_stray = std::exchange(has_begun_, true) && piece->type == '>';
  has_stray_push_ = has_stray_push_ || is_stray;
  missing_ += piece->children - (is_stray ? 0 : 1);
  return piece;
}

std::optional<PieceScanner::Piece> PieceScanner::next_token(std::string_view input) {
  Piece piece{input.substr(0, 1), input[0]};
  const auto is_among = [&](std::string_view types) {
    return types.find(piece.type) != std::string_view::npos;
  };
  is_in_line_ = is_among("+-");
  if (is_in_line_) return piece;

  const std::size_t cr = input.find('\r');
  if (cr == std::string_view::npos || cr + 1 == input.size()) return std::nullopt;
  const bool is_line = is_among(":_,#(");
  const std::int64_t number = is_line ? -1 : parse_integer(input.substr(1, cr - 1)).value_or(-2);
  is_invalid_ = input[cr + 1] != '\n' || number < -1 || number > UINT32_MAX ||
                (!is_line && !is_among("$=!*~>%|"));
  if (is_invalid_) return std::nullopt;

  const auto size = static_cast<std::size_t>(std::max<std::int64_t>(number, 0));
  const bool is_string = is_among("$=!") && number >= 0;
  // How much of a string's content belongs to its first piece.
  const std::size_t start = !is_string || piece.type == '$' ? 0
                            : piece.type == '='             ? std::min(size, format_size)
                                                            : size + 2;
  if (input.size() < cr + 2 + start) return std::nullopt;
  piece.bytes = input.substr(0, cr + 2 + start);
  if (is_string) content_left_ = size + 2 - start;
  if (is_among("*~>")) piece.children = size;
  if (is_among("%|")) piece.children = 2 * size + (piece.type == '|' ? 1 : 0);
  return piece;
}

std::size_t PieceScanner::skip(std::string_view input) {
  std::size_t size = 0;
  while (const auto piece = next(input.substr(size))) size += piece->bytes.size();
  return size;
}

void PieceDowngrade::write(std::string_view bytes, Buffer& out) {
  while (const auto piece = scanner_.next(bytes)) {
    bytes.remove_prefix(piece->bytes.size());
    if (piece->type == 0 || std::exchange(awaits_results_, false)) {
      out.append(piece->bytes);
    } else if (nested_left_ > 0) {
      nested_left_ += piece->children - 1;
      write_token(*piece, out);
    } else if (elements_left_ > 0) {
      begin_element(*piece, out);
    } else {
      begin_value(*piece, out);
    }
  }
}

// Whether an array holds pairs shows only in its first element, so its header waits for that.
void PieceDowngrade::begin_value(const Piece& piece, Buffer& out) {
  shape_ = values_ < shapes_.size() ? shapes_[values_++] : Shape::plain;
  elements_ = elements_left_ = piece.children;
  regroups_ = elements_ > 0 && ((shape_ == Shape::pairs && piece.type == '*') ||
                                (shape_ == Shape::streams && piece.type == '%'));
  if (!regroups_) write_token(piece, out);
}

void PieceDowngrade::begin_element(const Piece& piece, Buffer& out) {
  const std::size_t index = elements_ - elements_left_--;
  nested_left_ = piece.children;
  if (regroups_ && shape_ == Shape::streams) {
    if (index == 0) write_array(out, elements_ / 2);
    if (index % 2 == 0) write_array(out, 2);
  } else if (regroups_) {
    regroups_ = piece.type == '*' && piece.children == 2;
    if (index == 0) write_array(out, regroups_ ? 2 * elements_ : elements_);
    if (regroups_) return;
  }
  write_token(piece, out);
}

void PieceDowngrade::write_token(const Piece& piece, Buffer& out) const {
  if (piece.type == '$' || piece.type == '*' || piece.type == '+' || piece.type == '-') {
    out.append(piece.bytes);
  } else if (piece.type == '=') {
    const std::int64_t size =
        parse_integer(piece.bytes.substr(1, piece.bytes.find('\r') - 1)).value_or(0);
    write_header(out, '$', std::max<std::int64_t>(size - std::int64_t{format_size}, 0));
  } else if (piece.children > 0) {
    write_array(out, piece.children);
  } else {
    const bool is_last = elements_left_ == 0 && nested_left_ == 0;
    const bool has_null_arrays = shape_ == Shape::null_array || shape_ == Shape::streams ||
                                 (shape_ == Shape::pending && is_last);
    downgrade(piece.bytes, has_null_arrays ? Shape::null_array : Shape::plain, out);
  }
}

}  // namespace nearside::resp
