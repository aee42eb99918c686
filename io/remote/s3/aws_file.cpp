#include "io/remote/s3/aws_file.h"

#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport {
namespace {

// A comment starts a line or follows white space, so a value can contain '#' and ';'.
std::string_view without_aws_comment(std::string_view line) {
  for (size_t at = line.find_first_of("#;"); at != std::string_view::npos;
       at = line.find_first_of("#;", at + 1)) {
    if (at == 0 || line[at - 1] == ' ' || line[at - 1] == '\t') return line.substr(0, at);
  }
  return line;
}

std::string_view unquoted(std::string_view text) {
  const bool is_quoted = text.size() >= 2 && text.front() == text.back() &&
                         (text.front() == '"' || text.front() == '\'');
  return is_quoted ? text.substr(1, text.size() - 2) : text;
}

// Turns `profile  "my name"` into `profile my name`.
std::string title_of(std::string_view text) {
  const size_t space = text.find_first_of(" \t");
  if (space == std::string_view::npos) return std::string(text);
  return fmt::format("{} {}", text.substr(0, space), unquoted(trimmed(text.substr(space))));
}

}  // namespace

std::map<std::string, AwsSection> parse_aws_file(std::string_view content,
                                                 const std::string& file_name) {
  std::map<std::string, AwsSection> sections;
  AwsSection* section = nullptr;
  std::string parent;  // The last key that had no value, with a dot added.
  size_t parent_indent = 0;
  size_t key_indent = 0;  // The least in the section.
  content = plain_text(content, file_name);
  for (size_t number = 1; !content.empty(); ++number) {
    const std::string_view whole = content.substr(0, content.find_first_of("\r\n"));
    content.remove_prefix(whole.size());
    content.remove_prefix(content.starts_with("\r\n") ? 2 : std::min<size_t>(1, content.size()));
    const std::string_view line = trimmed(without_aws_comment(whole));
    if (line.empty()) continue;
    if (const size_t end = line.find(']'); line.starts_with('[') && end != std::string_view::npos) {
      section = &sections[title_of(trimmed(line.substr(1, end - 1)))];
      parent.clear();
      continue;
    }
    const size_t equals = line.find_first_of("=:");
    const size_t indent = whole.find_first_not_of(" \t");
    // Such a line continues a value, and none of those that diskport reads has several lines.
    if (section != nullptr && !section->empty() && equals == std::string_view::npos &&
        indent > key_indent)
      continue;
    if (section == nullptr || equals == std::string_view::npos) {
      fail(EINVAL, "{}:{}: write either [PROFILE], or KEY = VALUE below such a line", file_name,
           number);
    }
    key_indent = section->empty() ? indent : std::min(indent, key_indent);
    if (indent <= parent_indent) parent.clear();
    const std::string key = lower_case(trimmed(line.substr(0, equals)));
    const std::string_view value = unquoted(trimmed(line.substr(equals + 1)));
    (*section)[parent + key] = value;
    if (value.empty() && parent.empty()) {
      parent = key + ".";
      parent_indent = indent;
    }
  }
  return sections;
}

}  // namespace diskport
