// For frames that pass in pieces, since they are too large to hold.
#pragma once

#include <optional>
#include <vector>

#include "nearside/resp/downgrade.hpp"

namespace nearside::resp {

// Walks through one frame as it arrives.
class PieceScanner {
 public:
  // A scalar, the header of an aggregate, or the start or some of the content of a string.
  struct Piece {
    std::string_view bytes;
    char type = 0;             // 0 for content
    std::size_t children = 0;  // a map's pair counts two
  };

  // The piece at the start of the input. Nothing if more must come first, or if it is not RESP.
  std::optional<Piece> next(std::string_view input);
  // The length of all the pieces at the start of the input.
  std::size_t skip(std::string_view input);

  bool is_done() const { return missing_ == 0 && content_left_ == 0 && !is_in_line_; }
  bool is_invalid() const { return is_invalid_; }
  bool has_stray_push() const { return has_stray_push_; }  // see ReplyScanner

 private:
  std::optional<Piece> next_token(std::string_view input);

  std::uint64_t missing_ = 1;  // values still to begin, at any depth
  std::size_t content_left_ = 0;
  bool is_in_line_ = false;  // of a status or an error
  bool has_begun_ = false;
  bool is_invalid_ = false;
  bool has_stray_push_ = false;
};

// As downgrade() and write_results(), for a frame in pieces.
class PieceDowngrade {
 public:
  explicit PieceDowngrade(Shape shape) : shapes_{shape} {}
  explicit PieceDowngrade(std::vector<Shape> results)
      : shapes_(std::move(results)), awaits_results_(true) {}

  // The bytes end where a PieceScanner's piece does.
  void write(std::string_view bytes, Buffer& out);

 private:
  using Piece = PieceScanner::Piece;

  void begin_value(const Piece& piece, Buffer& out);
  void begin_element(const Piece& piece, Buffer& out);
  void write_token(const Piece& piece, Buffer& out) const;

  PieceScanner scanner_;
  std::vector<Shape> shapes_;
  bool awaits_results_ = false;  // the header of EXEC's reply comes first
  std::size_t values_ = 0;       // begun so far

  // Of the value under way.
  Shape shape_ = Shape::plain;
  std::size_t elements_ = 0;
  std::size_t elements_left_ = 0;
  std::uint64_t nested_left_ = 0;  // in the element under way
  bool regroups_ = false;          // its pairs are flattened, or its map becomes pairs
};

}  // namespace nearside::resp
