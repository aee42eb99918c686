#include "formats/volumes/lvm_text.h"

#include <algorithm>

#include "io/base/parsing.h"

namespace diskport::lvm {
namespace {

// LVM itself nests five deep.
constexpr size_t kMaxDepth = 16;
// This bounds the memory. A logical volume takes about 70 tokens.
constexpr size_t kMaxTokens = 1'000'000;

class Tokens {
 public:
  explicit Tokens(std::string_view text) : rest_(text) {}

  bool is_at_end() {
    skip_blanks();
    return rest_.empty();
  }

  // Takes the next token if it is this punctuation mark.
  bool accept(char mark) { return !is_at_end() && rest_.front() == mark && !take(1).empty(); }

  // Takes a name, a number, or a string without its quotes.
  std::string_view word() {
    if (is_at_end()) fail(EINVAL, "it ends too soon");
    if (rest_.front() != '"') {
      const std::string_view bare = take(rest_.find_first_of(" \t\r\n#{}[]=,\""));
      if (bare.empty()) fail(EINVAL, "it has a stray '{}'", rest_.front());
      return bare;
    }
    size_t end = 1;
    while (end < rest_.size() && rest_[end] != '"') end += rest_[end] == '\\' ? 2 : 1;
    if (end >= rest_.size()) fail(EINVAL, "it ends inside a string");
    return take(end + 1).substr(1, end - 1);
  }

 private:
  void skip_blanks() {
    for (;;) {
      rest_.remove_prefix(std::min(rest_.find_first_not_of(" \t\r\n"), rest_.size()));
      if (!rest_.starts_with('#')) return;
      rest_.remove_prefix(std::min(rest_.find('\n'), rest_.size()));
    }
  }

  std::string_view take(size_t length) {
    if (++count_ > kMaxTokens) fail(EINVAL, "it is too long");
    const std::string_view token = rest_.substr(0, length);
    rest_.remove_prefix(token.size());
    return token;
  }

  std::string_view rest_;
  size_t count_ = 0;
};

std::vector<std::string_view> take_values(Tokens& tokens) {
  if (!tokens.accept('[')) return {tokens.word()};
  std::vector<std::string_view> values;
  while (!tokens.accept(']')) {
    values.push_back(tokens.word());
    tokens.accept(',');
  }
  return values;
}

}  // namespace

const Section& Section::section(std::string_view section_name) const {
  static const Section missing;
  const auto found = std::ranges::find(sections, section_name, &Section::name);
  return found == sections.end() ? missing : *found;
}

const std::vector<std::string_view>& Section::list(std::string_view key) const {
  static const std::vector<std::string_view> missing;
  const auto found = std::ranges::find(settings, key, &Setting::key);
  return found == settings.end() ? missing : found->values;
}

std::string_view Section::text(std::string_view key) const {
  if (list(key).size() != 1) fail(EINVAL, "{} has no {}", name, key);
  return list(key).front();
}

uint64_t Section::number(std::string_view key, uint64_t min, uint64_t max) const {
  const std::string_view digits = text(key);
  try {
    return parse_number(digits, min, max);
  } catch (const Error&) {
    fail(EINVAL, "the {} of {} is invalid", key, name);
  }
}

Section parse_text(std::string_view text) {
  Tokens tokens(text);
  std::vector<Section> open(1);  // The innermost is last.
  while (open.size() > 1 || !tokens.is_at_end()) {
    if (open.size() > 1 && tokens.accept('}')) {
      open[open.size() - 2].sections.push_back(std::move(open.back()));
      open.pop_back();
      continue;
    }
    const std::string_view name = tokens.word();
    if (tokens.accept('=')) {
      open.back().settings.push_back({name, take_values(tokens)});
    } else if (tokens.accept('{') && open.size() < kMaxDepth) {
      open.emplace_back().name = name;
    } else {
      fail(EINVAL, "its syntax is wrong");
    }
  }
  return std::move(open.front());
}

}  // namespace diskport::lvm
