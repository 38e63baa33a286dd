// Package learn drafts rules from traffic, with no knowledge of any one CMS.
package learn
